"""Inner products and what is made from them. Arrays in, arrays out."""
