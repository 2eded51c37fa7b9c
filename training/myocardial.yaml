# Death after an infarction, from what is known on admission. Give the table with --table.
target: LET_IS  # 0 for alive; any other value is a cause of death
ignore: [
  # recorded on the first, second or third day
  R_AB_1_n, R_AB_2_n, R_AB_3_n, NA_R_1_n, NA_R_2_n, NA_R_3_n, NOT_NA_1_n, NOT_NA_2_n, NOT_NA_3_n,
  # the other complications
  FIBR_PREDS, PREDS_TAH, JELUD_TAH, FIBR_JELUD, A_V_BLOK, OTEK_LANC, RAZRIV, DRESSLER, ZSN, REC_IM, P_IM_STEN,
]
folds: 5
epochs: 10
out: runs/myocardial
fit:
  method: quasilinear
  factors: 8
  shrinkage: 0.2
