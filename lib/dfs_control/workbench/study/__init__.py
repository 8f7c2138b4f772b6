"""`dfs-control study`: from a molecule to a designed gate, its shape files and a report.

`run` takes the `steps` in turn, from the user's `settings`. All that a study says is in the folder `templates`.
"""
