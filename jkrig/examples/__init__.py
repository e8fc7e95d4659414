"""Ready problems, written with the public interface alone."""

from jkrig.examples import half_car

__all__ = ["half_car"]
