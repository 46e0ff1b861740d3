"""The solution methods. Each improves the plan and the bound held by a Run."""
