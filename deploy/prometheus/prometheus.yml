# Finds the pods of deploy/kubernetes, and gives their series the labels that the alert rules go by.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: ato-advisor
    kubernetes_sd_configs: [{role: pod}]
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_label_app], regex: ato-advisor, action: keep}
      - {regex: __meta_kubernetes_pod_label_(app|line), action: labelmap}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
