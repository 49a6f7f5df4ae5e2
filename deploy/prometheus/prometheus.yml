global:
  scrape_interval: 15s
  evaluation_interval: 15s
  external_labels:
    # Where alerts' runbook links lead. Set it to Tallyhook's PUBLIC_URL, with no slash at the end.
    tallyhook_url: http://localhost:8470

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and dashboards expect this job name, and one installation in it.
  - job_name: tallyhook
    # By DNS, so that every replica of a Compose service is found.
    dns_sd_configs:
      - names: [api, producer, scheduler, deliverer]
        type: A
        port: 9470
        refresh_interval: 15s
    relabel_configs:
      - source_labels: [__meta_dns_name]
        target_label: role
