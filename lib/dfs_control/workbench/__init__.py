"""The workbench: users' tables, the console, the fit and the study. Nothing else in the package depends on it."""
