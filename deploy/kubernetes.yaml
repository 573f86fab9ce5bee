# One parent zone, whose state is on a volume. Keep it at one replica: each would
# have keys and changes of its own. docs/fleet.md has several share an etcd.
apiVersion: v1
kind: ConfigMap
metadata:
  name: zonecut
data:
  Corefile: |
    example.:1053 {
        root /etc/zonecut
        errors
        reload
        health :8080
        ready :8181
        prometheus :9153

        zonecut {
            state /var/lib/zonecut/state
            # Remove these two lines for a real zone, so that a change is checked
            # against the child's servers. The example's child has none.
            checks local
            reach 127.0.0.0/8 ::1/128
        }
        deleg
        dsync {
            # The address is the Service's.
            target updater.example. 192.0.2.53
        }
        ddnsrecv {
            listen :5302
            # A child's K*.key file is a further entry of this ConfigMap, such as
            # child.key: a + is not allowed in its name.
            keys .
        }
        livezone example.zone {
            sign
        }
    }
  example.zone: |
    $ORIGIN example.
    $TTL 300
    @          SOA  ns hostmaster 1 3600 600 864000 300
    @          NS   ns
    ns         A    192.0.2.53
    child      NS   ns1.child
    ns1.child  A    127.0.1.1
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: zonecut
spec:
  serviceName: zonecut
  replicas: 1
  selector:
    matchLabels: {app: zonecut}
  template:
    metadata:
      labels: {app: zonecut}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Or each start would open the private keys to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: zonecut
          image: registry.example/zonecut:0.1.0 # yours, from deploy/Dockerfile
          args: [-conf, /etc/zonecut/Corefile]
          env:
            - {name: ZONECUT_STATE, value: /var/lib/zonecut/state}
          ports:
            - {name: dns, containerPort: 1053, protocol: UDP}
            - {name: dns-tcp, containerPort: 1053, protocol: TCP}
            - {name: update, containerPort: 5302, protocol: UDP}
            - {name: update-tcp, containerPort: 5302, protocol: TCP}
            - {name: metrics, containerPort: 9153, protocol: TCP}
          # A large zone takes minutes to sign for the first time.
          startupProbe:
            httpGet: {path: /health, port: 8080}
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /health, port: 8080}
          readinessProbe:
            httpGet: {path: /ready, port: 8181}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/zonecut, readOnly: true}
            - {name: state, mountPath: /var/lib/zonecut}
      volumes:
        - name: config
          configMap: {name: zonecut}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: zonecut
spec:
  type: LoadBalancer
  # Rate limits and the audit trail need the sender's own address.
  externalTrafficPolicy: Local
  selector: {app: zonecut}
  ports:
    - {name: dns, port: 53, targetPort: dns, protocol: UDP}
    - {name: dns-tcp, port: 53, targetPort: dns-tcp, protocol: TCP}
    - {name: update, port: 5302, targetPort: update, protocol: UDP}
    - {name: update-tcp, port: 5302, targetPort: update-tcp, protocol: TCP}
