"""Which codes some noise leaves alone, and what the controls can do within one."""
