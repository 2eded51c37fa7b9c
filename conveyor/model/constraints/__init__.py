"""What fills must respect: bounds, the observed range and exact linear relations."""
