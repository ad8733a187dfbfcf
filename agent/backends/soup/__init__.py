"""The Install API of Bosch IoT Rollouts' System Software Update."""
