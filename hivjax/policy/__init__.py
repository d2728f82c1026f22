"""From a model or a fit to a decision: scenarios, costs and budgets."""
