# Scrapes `edgebp watch --port 9480` on this computer. Add a target for each further watcher.
global:
  scrape_interval: 5s  # The dashboard takes a scrape of over a minute ago for no data.
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: edgebp  # The rules and the dashboard look for this name.
    static_configs:
      - targets: ["127.0.0.1:9480"]
