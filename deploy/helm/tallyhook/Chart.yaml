apiVersion: v2
name: tallyhook
description: A durable webhook sender. Bring your own RabbitMQ, Redis and PostgreSQL.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
