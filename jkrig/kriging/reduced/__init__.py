"""Very many outputs, such as a curve's, as a few components with a kriging model of each.

Higdon, Gattiker, Williams and Rightley (2008), "Computer Model Calibration Using High-Dimensional
Output".
"""
