"""The paper's figures as sweeps, and its claims."""
