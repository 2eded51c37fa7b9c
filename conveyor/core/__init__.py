"""What all modules share: batches, units, input checks, serialisation and linear algebra."""
