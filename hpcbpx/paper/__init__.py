"""The paper's latency and traffic model, and its figures."""
