"""The tables that users bring: of molecules, and of decays.

`words`, `cells` and `columns` serve any table. The modules named `molecule_` and `decay_` each make one reader.
"""
