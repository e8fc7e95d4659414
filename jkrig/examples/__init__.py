"""These example problems are written with the public interface alone."""

from jkrig.examples import half_car, rbdo, reliability

__all__ = ["half_car", "rbdo", "reliability"]
