"""Linear programming back ends."""
