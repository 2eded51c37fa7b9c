"""Rules as text: cutting it into tokens, parsing it without running it, and writing it."""
