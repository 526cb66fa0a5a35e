"""The paper's tables and figures, made from experiment files."""
