"""The algebra that both engines share: vectors, correction pairs, their products, and the box."""
