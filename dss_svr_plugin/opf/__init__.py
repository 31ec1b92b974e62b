"""The only importer of cvxpy: the optimal power flow models."""
