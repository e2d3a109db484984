"""The cases of [uncertainty] in plain words."""
