"""Which inputs a network needs: the estimators beside their rivals."""
