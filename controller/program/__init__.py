"""Former names of controller/qp."""
