name: live
description: A StackRox access scope
rules:
  includedNamespaces:
    - clusterName: prod
      namespaceName: ledger
  namespaceLabelSelectors:
    - requirements:
        - key: stage
          op: IN
          values: [live]
