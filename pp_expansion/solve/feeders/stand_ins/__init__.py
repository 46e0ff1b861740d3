"""What the pricing cannot follow gets a stand-in that allows more and costs less, so that the rest keeps its bound."""
