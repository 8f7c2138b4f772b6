"""`dfs-control study`: from a molecule to a designed gate, its shape files and a report."""
