# One line's daemon and its warm standby; copy it for each line. It needs a broker, and the advisor's credentials:
#   kubectl create secret generic ato-advisor --from-file=deploy/credentials/advisor
apiVersion: v1
kind: ConfigMap
metadata:
  name: ato-guangzhou-7
data:
  # For your own line, add its file to this map and give its path: line: /config/line.yaml
  # A map takes 1 MiB at most. For a larger line, build an image with deploy/line.Dockerfile and name that as `image` below.
  settings.yaml: |
    line: guangzhou-7
    broker: mqtts://broker:8885
    ca_file: /credentials/ca.crt
    cert_file: /credentials/advisor.crt
    key_file: /credentials/advisor.key
---
apiVersion: v1
kind: Service
metadata:
  name: ato-guangzhou-7
spec:
  clusterIP: None
  selector: {app: ato-advisor, line: guangzhou-7}
  ports: [{name: http, port: 8080}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ato-guangzhou-7
spec:
  serviceName: ato-guangzhou-7
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: ato-advisor, line: guangzhou-7}
  template:
    metadata:
      labels: {app: ato-advisor, line: guangzhou-7}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: ato-advisor, line: guangzhou-7}
      containers:
        - name: advisor
          image: ato-advisor:0.1.0
          env:
            - {name: ATO_CONFIG, value: /config/settings.yaml}
            - {name: ATO_HTTP, value: "0.0.0.0:8080"}
          ports: [{name: http, containerPort: 8080}]
          livenessProbe: {httpGet: {path: /healthz, port: http}, initialDelaySeconds: 20, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 5, timeoutSeconds: 5}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
            - {name: config, mountPath: /config, readOnly: true}
            - {name: credentials, mountPath: /credentials, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: config, configMap: {name: ato-guangzhou-7}}
        - {name: credentials, secret: {secretName: ato-advisor, defaultMode: 0440}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
