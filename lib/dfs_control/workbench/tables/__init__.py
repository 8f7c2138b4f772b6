"""The tables that users bring: of molecules, and of decays."""
