"""The programs behind the make targets. They are not installed."""
