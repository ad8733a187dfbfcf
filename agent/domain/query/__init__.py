"""The query languages: RSQL in recipes, and RQL in searches and conditions."""
