"""Several actuators, each with its own link, and the medium that those may share."""
