"""This package models very many outputs, such as a curve's, through a few components.

Each component has a kriging model of its own. See Higdon, Gattiker, Williams and Rightley (2008),
"Computer Model Calibration Using High-Dimensional Output".
"""
