"""The checks run simulations that may contradict the surrogate, before its answer is trusted."""
