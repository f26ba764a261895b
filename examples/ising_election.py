"""A network of answers to the 1996 American National Election Study.

The data are those of the American National Election Studies, in the public domain, as statsmodels
ships them. Each scale is cut in two here.
"""

import pandas as pd
from matplotlib import pyplot
from statsmodels.datasets import anes96

import gms
import resampling

survey = anes96.load_pandas().data
items = pd.DataFrame(
    {
        "votes Dole": survey["vote"] == 1,
        "Republican": survey["PID"] > 3,
        "conservative": survey["selfLR"] > 4,
        "sees Clinton as liberal": survey["ClinLR"] < 3,
        "sees Dole as conservative": survey["DoleLR"] > 5,
        "daily TV news": survey["TVnews"] == 7,
        "over 50": survey["age"] > 50,
        "college degree": survey["educ"] > 4,
        "high income": survey["income"] > 18,
    }
)
model = gms.ising(items)
network = gms.Network(model.fit(), alpha=0.05)
print(network.summary(), end="\n\n")

strongest = network.edges["estimate"].abs().nlargest(3).index
print("The strongest edges by composite SGD, which adds noise of its own:")
print(resampling.composite_sgd(model, seed=0).conf_int().loc[strongest].round(2))

figure = network.plot()
pyplot.show()
