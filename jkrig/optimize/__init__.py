"""Searches on estimates, the trust region, batch selection and stopping rules."""
