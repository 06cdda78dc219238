"""From texts to the terms by which keyword search finds them."""
