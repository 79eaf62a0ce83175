"""asyncio and MQTT around the state machine; configuration; the broker."""
