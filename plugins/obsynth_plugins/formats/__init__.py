import obsynth as ob
@ob.hookimpl
def obsynth_views(): return []
