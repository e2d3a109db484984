"""What tables are made of: the types of keys, and how they are declared, checked and stored."""
