"""Compares a tenant's Swagger document with what the agent assumes about the Install API."""
