"""Reaching a broker: its address, the credentials for it, and the MQTT client."""
