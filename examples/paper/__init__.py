"""The paper's tables and figure. Run each as ``python -m examples.paper.table1 [--quick]``."""
