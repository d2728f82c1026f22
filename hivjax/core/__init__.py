"""What a model is made of: compartments, parameters, flows and curves of time."""
