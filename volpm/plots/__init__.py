"""Pictures as pure functions of arrays and series. They know no model."""
