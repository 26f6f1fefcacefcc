# A KubeRay cluster whose workers can run Seif. It has not been run.
#
# It needs KubeRay 1.6, KubeVirt's device plugin, and an image of your own that has seif_host[ray].
# For TLS, mount the certificates in both containers and set the variables in docs/ray.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: seif
spec:
  rayVersion: "2.60.0"
  authOptions:
    mode: token
  headGroupSpec:
    rayStartParams:
      num-cpus: "0" # No task runs here, so it needs no KVM.
    template:
      spec:
        containers:
          - name: head
            image: registry.example/seif-ray:latest
            resources:
              limits: { cpu: "2", memory: 8Gi }
  workerGroupSpecs:
    - groupName: kvm
      replicas: 4
      minReplicas: 1
      maxReplicas: 4
      rayStartParams: {}
      template:
        spec:
          containers:
            - name: worker
              image: registry.example/seif-ray:latest
              resources:
                limits: { cpu: "8", memory: 32Gi, devices.kubevirt.io/kvm: "1" }
              securityContext:
                allowPrivilegeEscalation: false
                capabilities:
                  drop: [ALL]
          securityContext:
            # The group that owns /dev/kvm on your nodes: stat -c %g /dev/kvm
            supplementalGroups: [104]
