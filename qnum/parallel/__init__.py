"""Workers, and random streams that do not depend on them."""
