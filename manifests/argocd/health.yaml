# Teaches Argo CD the health of both kinds. It is a patch, for Kustomize or for:
#   kubectl --namespace argocd patch configmap argocd-cm --patch-file manifests/argocd/health.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.cache.epsilon.dev_CacheCluster: &script |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "The operator has not yet seen this spec"}
    end

    local holding = {}
    for _, condition in ipairs(status.conditions or {}) do
      if condition.status == "True" then
        holding[condition.type] = condition
      end
    end

    if holding.Stalled then
      return {status = "Degraded", message = holding.Stalled.message}
    elseif holding.Reconciling then
      return {status = "Progressing", message = holding.Reconciling.message}
    elseif holding.Ready then
      return {status = holding.Ready.reason == "Paused" and "Suspended" or "Healthy", message = holding.Ready.message}
    end
    return {status = "Progressing", message = "Waiting for a status"}
  # Both kinds have the same conditions.
  resource.customizations.health.cache.epsilon.dev_CachePolicy: *script
