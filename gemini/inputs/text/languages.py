"""What the analysis knows of each language, beyond its Snowball stemmer.

Stored indexes depend on these tables. A change to one needs a new version of the analysis.
"""

# ruff: noqa: RUF001

# Articles, pronouns, auxiliaries, conjunctions and the commonest prepositions. A word that is also
# a common noun or name, such as "may", "can" or "us", is left to be searched.
_ENGLISH = """
    a an the this that these those such there here
    i me my we our you your he him his she her it its they them their
    am is are was were be been being do does did have has had having will would shall should could
    dont doesnt didnt isnt arent wasnt werent hasnt havent hadnt wouldnt shouldnt couldnt
    what which whom whose when where why how
    and or but if then than so as because while nor no not also
    at by for from in into of on onto to with about
"""
STOP_WORDS = {
    "english": _ENGLISH,
    "porter": _ENGLISH,
    "danish": """
        en et den det de denne dette jeg du han hun vi sig sin er var har havde blev
        og eller men at som der ikke hvad hvor af for fra i med om på til
    """,
    "dutch": """
        de het een deze die dit dat ik je hij zij ze we wij zich is zijn was heeft hebben wordt
        en of maar als dan niet er wat hoe aan bij door in met naar om op te uit van voor
    """,
    "french": """
        le la les l un une des du de d au aux ce cet cette ces c je j tu il elle nous vous ils elles
        on me m se s sa ses leur est sont était ont a et ou mais si que qu qui quoi ne n pas y
        à avec dans en par pour sur
    """,
    "german": """
        der die das den dem des ein eine einen einem einer eines dieser diese dieses
        ich du er sie es wir ihr sich ist sind war waren hat haben wird werden wurde
        und oder aber wenn dass als auch nicht was wie wo
        an am auf aus bei für im in mit nach um vom von zu zum zur
    """,
    "italian": """
        il lo la i gli le l un uno una questo questa io tu lui lei noi voi si ci è sono ha hanno
        e ed o ma se che come non a ad al alla ai all con da dal dalla dall di d del della dei delle
        dell in nel nella nell per su sul sulla
    """,
    "norwegian": """
        en ei et den det de denne dette jeg du han hun vi seg sin er var har hadde ble
        og eller men at å som ikke hva hvor av for fra i med om på til
    """,
    "portuguese": """
        o a os as um uma este esta esse essa eu ele ela eles elas se seu sua é foi tem
        e ou mas que como não ao aos com de do da dos das em no na nos nas para por pelo pela
    """,
    "russian": """
        я ты он она оно мы вы они его её их это этот эта был была было были
        и или а но если что как не же ли бы в во для до за из к на о об от по при с со у
    """,
    "spanish": """
        el la los las lo un una unos unas este esta ese esa yo ella ellos se su sus le les
        es son fue ha han y e o pero si que como no a al con de del en para por
    """,
    "swedish": """
        en ett den det de denna detta jag du han hon vi sig sin är var har hade blev
        och eller men att som inte vad hur av för från i med om på till
    """,
}

# These stemmers do well on words without accents, so a word has one term however it is typed. Any
# other needs the accents to know an ending, and they are folded after it has run.
FOLDED_BEFORE_STEMMING = frozenset(
    """
    basque danish dutch dutch_porter english finnish french german greek indonesian italian
    norwegian porter portuguese spanish swedish
    """.split()  # noqa: SIM905
)

# Endings that a stemmer knows only with their accents, which are put back after folding. The first
# that fits is taken, so "ncia" keeps "ía" from words that have no accent.
ENDINGS = {
    "french": "ée ées ité ités ière ières ièrement",
    "portuguese": "ção ções ência ências ância ável ível",
    "spanish": "ncia ncias ía ías ían íamos",
}
