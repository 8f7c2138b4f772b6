"""The files that users bring and consoles take: tables of molecules and of decays, and shapes."""
