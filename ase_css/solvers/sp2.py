SP2Solver=None
