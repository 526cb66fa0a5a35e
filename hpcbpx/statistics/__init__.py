"""Statistics as products: operands are transformed as they are read, and each tile of C is then finished."""
