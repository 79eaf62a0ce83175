"""What passes over MQTT: topics, msgpack messages and JSON documents."""
