"""What the metrics of one family share: how their objects are read and measured."""
