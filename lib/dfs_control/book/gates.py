"""What the notebooks borrow from the designer."""

from dfs_control.design.named_gates import named_gates
from dfs_control.design.rf.paper_gate import PaperGate, paper_gate
from dfs_control.files.shipped import scanned_designs

__all__ = ["PaperGate", "named_gates", "paper_gate", "scanned_designs"]
