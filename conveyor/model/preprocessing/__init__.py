"""From the user's units to the neurons' features and back: standardisation and coding."""
