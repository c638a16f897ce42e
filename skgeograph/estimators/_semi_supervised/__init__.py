"""The parts that label propagation and regression share."""
