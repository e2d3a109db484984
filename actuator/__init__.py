"""The offset buffer and the actuator role."""

__all__: list[str] = []
